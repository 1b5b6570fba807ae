"""The new code of docs/extending.md as it was released. It must go on running unchanged."""

import powerforms as pf

grid = pf.load("pglib_opf_case5_pjm")
study = grid.without([1, "gen:2"]).with_load({2: 0.8}).with_taps(shift_degree={6: -2})
print(pf.OPF(study).solve())


class SwitchByTheHour(pf.Problem):
    def define(self, model):
        hours = model.state("night", model.network.with_load(0.5)), model.state("noon")
        for hour in hours:
            self.formulation.add_power_flow(hour, hour.branch_status(switchable=[5]))
        model.minimize(sum(self.formulation.cost(hour) for hour in hours))


day = SwitchByTheHour("pglib_opf_case5_pjm").solve()
print(day.actions[["action", "state"]], day.in_state("noon").open_branches)
