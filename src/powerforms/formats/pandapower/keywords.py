"""The keywords of pandapower's `runpp` and `runopp` that the drop-in functions accept, with their types."""

from typing import Any, Literal, TypedDict


class ModelKeywords(TypedDict, total=False):
    """The keywords that shape the model of the grid."""

    trafo_model: Literal["t", "pi"]
    calculate_voltage_angles: bool | Literal["auto"]
    switch_rx_ratio: float
    trafo3w_losses: Literal["hv", "mv", "lv", "star"]
    trafo_loading: Literal["current", "power"]
    consider_line_temperature: bool
    voltage_depend_loads: bool
    enforce_q_lims: bool
    enforce_p_lims: bool
    distributed_slack: bool
    tdpf: bool
    neglect_open_switch_branches: bool
    ac: bool
    PF_DC: bool


class TuningKeywords(TypedDict, total=False):
    """The keywords that only tune pandapower's own solver or what it prints. They have no effect here."""

    cost_function: Any
    algorithm: Any
    check_connectivity: Any
    copy_constraints_to_ppc: Any
    delta: Any
    delta_q: Any
    init: Any
    init_results: Any
    init_va_degree: Any
    init_vm_pu: Any
    lightsim2grid: Any
    max_iteration: Any
    mode: Any
    numba: Any
    permc_spec: Any
    run_control: Any
    suppress_warnings: Any
    tdpf_delay_s: Any
    tdpf_update_r_theta: Any
    tolerance_mva: Any
    use_umfpack: Any
    v_debug: Any
    PF_ALG: Any
    PF_TOL: Any
    PF_MAX_IT: Any
    PF_MAX_IT_FD: Any
    PF_MAX_IT_GS: Any
    ENFORCE_Q_LIMS: Any
    OPF_ALG: Any
    OPF_ALG_DC: Any
    OPF_VIOLATION: Any
    OPF_IGNORE_ANG_LIM: Any
    RETURN_RAW_DER: Any
    PDIPM_FEASTOL: Any
    PDIPM_GRADTOL: Any
    PDIPM_COMPTOL: Any
    PDIPM_COSTTOL: Any
    PDIPM_MAX_IT: Any
    SCPDIPM_RED_IT: Any
    GRB_METHOD: Any
    GRB_TIMELIMIT: Any
    GRB_THREADS: Any
    GRB_OPT: Any
    OUT_ALL: Any
    OUT_SYS_SUM: Any
    OUT_AREA_SUM: Any
    OUT_BUS: Any
    OUT_BRANCH: Any
    OUT_GEN: Any
    OUT_ALL_LIM: Any
    OUT_V_LIM: Any
    OUT_LINE_LIM: Any
    OUT_PG_LIM: Any
    OUT_QG_LIM: Any
    OUT_RAW: Any


class LoopKeywords(TypedDict, total=False):
    """The keywords that `run_timeseries` and `run_control` hand on to the function that they run."""

    run: Any
    continue_on_divergence: Any
    check_each_level: Any
    output_writer: Any
    progress_function: Any
    start_step: Any
    stop_step: Any
    recycle: Any
    only_v_results: Any


class PowerFlowKeywords(ModelKeywords, TuningKeywords, LoopKeywords, total=False):
    """All keywords that are accepted for a power flow."""


class OptimalPowerFlowKeywords(PowerFlowKeywords, total=False):
    """All keywords that are accepted for an optimal power flow."""

    OPF_FLOW_LIM: int
