"""PSS/E, CGMES, UCTE and XIIDM, through the tables of pypowsybl."""
