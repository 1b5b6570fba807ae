// Ties the picture, the tables and the buttons together.

{
  const data = JSON.parse(byId("data").textContent);
  const titles = { given: "As given", planned: data.isPlan ? "With the plan" : "In the model" };
  const sides = Object.keys(titles).filter((side) => data.intact[side]);
  const map = new GridMap(data.grid, sides.length), remedied = document.querySelector("#remedy input");
  const table = data.outages.length ? new OutageTable(data.outages, titles[sides.at(-1)], choose) : null;

  function show(outage) {
    const views = outage ? outage.views : data.intact;
    map.show(sides.map((side) => side === sides.at(-1) && views.remedied && remedied.checked
      ? ["After the remedy", views.remedied]
      : [titles[side], views[side], "This is out of service already."]));
    byId("situation").textContent = outage ? `After the loss of ${outage.lost}` : "Without an outage";
    byId("no-outage").hidden = !outage;
    byId("remedy").hidden = !outage?.remedy;
    document.querySelector("#remedy span").textContent = outage?.remedy ? `Remedy: ${outage.remedy}.` : "";
    table?.mark(outage);
  }

  /** The picture moves to what is lost, what is then beyond a limit, and the remedy. */
  function choose(outage) {
    show(outage);
    const views = Object.entries(outage?.views ?? {}).map(([name, packed]) => [name, new View(data.grid, packed)]);
    const points = views.flatMap(([name, view]) => view.notable()
      .filter(({ kind }) => kind && (name === "remedied" || ["lost", "over", "outside"].includes(kind)))
      .map((item) => view.placeOf(item)));
    if (points.length) map.focus(points);
    else map.fit(data.grid.places);
    map.draw();
    if (byId("grid").getBoundingClientRect().top < 0) byId("grid").scrollIntoView();
  }

  function offer() {
    const text = byId("search").value, matches = map.matches(text);
    const buttons = matches.slice(0, 8).map((item) => {
      const button = element("button", item.words);
      button.addEventListener("click", () => {
        byId("matches").hidden = true;
        map.find(item);
      });
      return button;
    });
    const rest = matches.length > 8 ? `and ${matches.length - 8} more` : matches.length ? "" : "Nothing has that name.";
    byId("matches").replaceChildren(...buttons, element("small", rest));
    byId("matches").hidden = !text.trim();
    if (!text.trim()) map.find(null);
  }

  byId("search").addEventListener("input", offer);
  byId("search").addEventListener("keydown", (event) => event.key === "Enter" && document.querySelector("#matches button")?.click());
  addEventListener("click", (event) => event.target !== byId("search") && (byId("matches").hidden = true));
  byId("no-outage").addEventListener("click", () => choose(null));
  byId("zoom-in").addEventListener("click", () => map.zoom(1.6));
  byId("zoom-out").addEventListener("click", () => map.zoom(1 / 1.6));
  byId("whole").addEventListener("click", () => {
    map.fit(data.grid.places);
    map.draw();
  });
  remedied.addEventListener("change", () => {
    show(table.chosen);
    map.draw();
  });
  addEventListener("resize", () => map.drawSoon());
  document.querySelectorAll("table.sortable").forEach(makeSortable);
  show(null);
  map.draw();
  drawDay(data.day);
  document.body.dataset.ready = "true";
}
