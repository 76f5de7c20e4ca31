// The globals that the scripts in vendor/ define.
declare const dagre: any;
declare const uPlot: any;
