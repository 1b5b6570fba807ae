function mpc = ring
%RING  Four buses made up for the tests. Opening branch 5 relieves it, and lets the cheap generator run.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	230	1	1.06	0.94;
	2	1	60	15	0	0	1	1	0	230	1	1.06	0.94;
	5	2	120	30	0	8	1	1	0	230	1	1.06	0.94;
	7	1	50	10	1.5	0	1	1	0	230	1	1.06	0.94;
];
mpc.gen = [
	1	0	0	150	-150	1	100	1	400	0;
	5	0	0	100	-100	1	100	1	200	0;
];
mpc.branch = [
	1	2	0.01	0.08	0.02	180	0	0	0	0	1	-30	30;
	2	5	0.012	0.1	0.02	150	0	0	0	0	1	-30	30;
	5	7	0.008	0.09	0	150	0	0	0.98	1.5	1	-25	30;
	7	1	0.01	0.07	0.03	180	0	0	0	0	1	-30	30;
	1	5	0.005	0.05	0.01	45	0	0	0	0	1	-30	30;
];
mpc.gencost = [
	2	0	0	3	0.01	12	100;
	2	0	0	3	0.02	45	0;
];
mpc.bus_name = {
	'Nord';
	'Süd 50% ''A''';
	'Orléans';
	'West';
};
