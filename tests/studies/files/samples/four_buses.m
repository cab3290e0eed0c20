function mpc = four_buses
% A made-up case. Its transformer has the tap on the low-voltage side, a phase shift and charging.
mpc.version = '2';
mpc.baseMVA = 100;

%% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
	1	3	0	0	0	0	1	1	0	220	1	1.1	0.9;
	2	1	40	10	0	0	1	1	0	220	1	1.1	0.9;
	5	2	20	5	0	0	1	1	0	110	1	1.1	0.9;
	7	1	55.5	15	0	4	1	1	0	110	1	1.1	0.9;
];

%% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
	1	0	0	300	-300	1.02	100	1	250	0;
	5	30	0	100	-100	1.01	100	1	100	0;
];

%% fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
	1	2	0.01	0.08	0.1	200	0	0	0	0	1	-360	360;
	7	2	0.005	0.1	0.04	150	0	0	0.96	3	1	-360	360;
	5	7	0.02	0.12	0.02	100	0	0	0	0	1	-360	360;
];
