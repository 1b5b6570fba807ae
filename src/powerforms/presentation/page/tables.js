// The table of outages, and sorting.

const STATUS = { ok: "ok", violated: "✖ violated", splits: "✖ cuts off", diverged: "✖ diverged", interrupted: "not checked" };
const FIRST_ROWS = 100;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

/** Empty values come last in either direction. */
function sorted(items, valueOf, sign) {
  const isEmpty = (value) => value === null || value === undefined || value === "";
  return [...items].sort((one, other) => {
    const a = valueOf(one), b = valueOf(other);
    if (isEmpty(a) || isEmpty(b)) return isEmpty(a) - isEmpty(b);
    return sign * (typeof a === "number" ? a - b : inOrder(a, b));
  });
}

function onChoice(target, act) {
  target.tabIndex = 0;
  target.addEventListener("click", act);
  target.addEventListener("keydown", (event) => event.key === "Enter" && act());
}

/** Numbers start with the largest. */
function sortsBy(heading, sort) {
  onChoice(heading, () => {
    const now = heading.getAttribute("aria-sort"), down = now ? now === "ascending" : heading.classList.contains("n");
    for (const other of heading.closest("thead").querySelectorAll("th")) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", down ? "descending" : "ascending");
    sort(down ? -1 : 1);
  });
}

function makeSortable(table) {
  const body = table.tBodies[0];
  table.querySelectorAll("th").forEach((heading, column) => {
    const valueOf = (row) => {
      const text = row.cells[column].textContent.trim();
      return text && heading.classList.contains("n") ? Number(text.replaceAll(",", "")) : text;
    };
    sortsBy(heading, (sign) => body.append(...sorted(body.rows, valueOf, sign)));
  });
}

class OutageTable {
  constructor(rows, title, choose) {
    Object.assign(this, { rows, choose, chosen: null, most: FIRST_ROWS });
    const has = (key) => rows.some((row) => row[key] !== undefined && row[key] !== null && row[key] !== "");
    const measures = (prefix) => [
      { key: `${prefix}status`, title: "Status", className: "first word", words: STATUS },
      { key: `${prefix}loading_percent`, title: "Loading (%)", className: "n", digits: 1 },
      { key: `${prefix}vm_min_pu`, title: "Lowest voltage", className: "n", digits: 3 },
      { key: `${prefix}violation_mva`, title: "Violation (MVA)", className: "n", digits: 2 },
    ];
    const groups = [
      ["", [{ key: "lost", title: "Loss of" }]],
      ["As given", measures("given_")],
      [title, [...measures(""), { key: "change", title: "Change", className: "word" }, { key: "fault", title: "Most at fault", className: "wide" }, { key: "remedied", title: "Remedy" }]],
    ].map(([name, columns]) => [name, columns.filter(({ key }) => has(key))]).filter(([, columns]) => columns.length);
    this.columns = groups.flatMap(([, columns]) => columns);

    const head = document.querySelector("#outages thead"), upper = head.insertRow(), lower = head.insertRow();
    for (const [name, columns] of groups) upper.append(Object.assign(element("th", name, name && "first"), { colSpan: columns.length }));
    for (const { key, title, className } of this.columns) {
      sortsBy(lower.appendChild(element("th", title, className)), (sign) => {
        this.rows = sorted(rows, (row) => row[key], sign);
        this.fill();
      });
    }
    byId("filter").addEventListener("input", () => this.fill());
    byId("more").addEventListener("click", () => {
      this.most = Infinity;
      this.fill();
    });
    this.fill();
  }

  fill() {
    const wanted = byId("filter").value.trim().toLowerCase();
    const rows = this.rows.filter((row) => `${row.lost}\n${row.fault}`.toLowerCase().includes(wanted));
    this.lines = new Map(rows.slice(0, this.most).map((row) => [row, this.line(row)]));
    const body = document.querySelector("#outages tbody");
    body.replaceChildren();
    this.lines.forEach((line) => body.append(line));
    byId("shown").textContent = this.lines.size < this.rows.length ? `${this.lines.size} of ${this.rows.length.toLocaleString("en")} are listed.` : "";
    byId("more").hidden = this.lines.size === rows.length;
    this.mark(this.chosen);
  }

  line(row) {
    const line = element("tr", "", row.views ? "drawn" : "");
    for (const { key, className, digits, words } of this.columns) {
      const value = row[key] ?? "", isSmall = value > 0 && value < 10 ** -digits;
      const text = words?.[value] ?? (isSmall ? `< ${10 ** -digits}` : digits && value ? value.toFixed(digits) : value);
      const cell = line.appendChild(element("td", text, className));
      cell.classList.toggle("broken", words ? text.startsWith("✖") : key === "change" && (value === "new" || value === "worse"));
    }
    if (row.views) onChoice(line, () => this.choose(row));
    return line;
  }

  mark(chosen) {
    this.chosen = chosen;
    this.lines.forEach((line, row) => line.setAttribute("aria-selected", row === chosen));
  }
}
