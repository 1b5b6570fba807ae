"""The columns of MATPOWER's tables, by MATPOWER's names."""

COLUMNS = {
    table: names.split()
    for table, names in {
        "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
        "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
        "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
        "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
        "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
        "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
        "dclinecost": "MODEL STARTUP SHUTDOWN NCOST COST",
        "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1 "
        "MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
        # PowerModels' tables
        "storage": "STORAGE_BUS PS QS ENERGY ENERGY_RATING CHARGE_RATING DISCHARGE_RATING CHARGE_EFFICIENCY "
        "DISCHARGE_EFFICIENCY THERMAL_RATING QMIN QMAX R X P_LOSS Q_LOSS STATUS",
        "time_elapsed": "HOURS",
        "switch": "F_BUS T_BUS PSW QSW STATE THERMAL_RATING STATUS",
        "ne_branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
        "CONSTRUCTION_COST",
    }.items()
}

REQUIRED_WIDTH = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dclinecost": 4, "dcline": 17}
REQUIRED_WIDTH |= {"storage": 17, "switch": 7, "ne_branch": 14}

# How many columns hold input data, and how wide a table is once a power flow or an OPF has appended its results.
INPUT_WIDTH = {"bus": 13, "gen": 21, "branch": 13, "dcline": 17, "storage": 17, "switch": 7, "ne_branch": 14}
SOLVED_WIDTHS = {"bus": (17,), "gen": (25,), "branch": (17, 21), "dcline": (23,)}

# PowerModels' table with the ranges of ratios and phase shifts, and its columns.
TAP_RANGES = "branch_oltc_pst"
TAP_RANGE_COLUMNS = ("tm_min", "tm_max", "ta_min", "ta_max")

# The values of MATPOWER's index functions, in the order in which they return them.
INDEX_FUNCTIONS = {
    "idx_bus": [1, 2, 3, 4, *range(1, 18)],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
    "idx_cost": [1, 2, *range(1, 6)],
}

CONSTANTS = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4, "PW_LINEAR": 1, "POLYNOMIAL": 2} | {
    name: number for table in ("bus", "gen", "branch", "gencost") for number, name in enumerate(COLUMNS[table], 1)
}
