# @package _global_
defaults:
  - override /channel: rayleigh
  - override /detector: one_tap
  - override /pilots: comb

description: "Pilot-code IM paper, Figs. 4 and 5: BPSK to 64QAM, and four receivers"
# The step of 99 leaves a smoke run one point of each curve.
mapper: {order: 2}
waveform: {size: 512, cp: 16, blocks: 1}
channel: {taps: 10}
ebn0_db: range(0,31,${by_budget:99,5,5})
stop:
  precision: ${by_budget:0.3,0.03,0.01}
  max_frames: ${by_budget:4,16384,1000000}

curves:
  plain_spline:
    {label: "Plain pilots", pilots: comb, csi: spline}
  opc_known_spline:
    {label: "OPC, index known", pilots: opc, csi: {use: spline, index_rule: known}}
  opc_correlation_spline:
    {label: "OPC, correlation", pilots: opc, csi: {use: spline, index_rule: correlation}}
  opc_glrt_spline:
    {label: "OPC, GLRT", pilots: opc, csi: {use: spline, index_rule: glrt}}
  sopc_known_spline:
    {label: "SOPC, index known", pilots: sopc, csi: {use: spline, index_rule: known}}
  sopc_correlation_spline:
    {label: "SOPC, correlation", pilots: sopc, csi: {use: spline, index_rule: correlation}}
  sopc_anchor_spline:
    {label: "SOPC, anchor", pilots: sopc, csi: {use: spline, index_rule: anchor}}
  plain_lmmse:
    {label: "Plain pilots", pilots: comb, csi: lmmse}
  opc_known_lmmse:
    {label: "OPC, index known", pilots: opc, csi: {use: lmmse, index_rule: known}}
  opc_correlation_lmmse:
    {label: "OPC, correlation", pilots: opc, csi: {use: lmmse, index_rule: correlation}}
  opc_glrt_lmmse:
    {label: "OPC, GLRT", pilots: opc, csi: {use: lmmse, index_rule: glrt}}
  sopc_known_lmmse:
    {label: "SOPC, index known", pilots: sopc, csi: {use: lmmse, index_rule: known}}
  sopc_correlation_lmmse:
    {label: "SOPC, correlation", pilots: sopc, csi: {use: lmmse, index_rule: correlation}}
  sopc_anchor_lmmse:
    {label: "SOPC, anchor", pilots: sopc, csi: {use: lmmse, index_rule: anchor}}
  plain_qam: &orders
    label: Plain pilots
    pilots: comb
    csi: {use: spline, index_rule: known}
    sweep: {mapper.order: [4, 8, 16, 64]}
  opc_qam: {<<: *orders, label: "OPC, index known", pilots: opc}
  sopc_qam: {<<: *orders, label: "SOPC, index known", pilots: sopc}

figures:
  receivers:
    title: BPSK
    groups:
      LS and spline:
        [plain_spline, opc_known_spline, opc_correlation_spline, opc_glrt_spline,
         sopc_known_spline, sopc_correlation_spline, sopc_anchor_spline]
      LMMSE:
        [plain_lmmse, opc_known_lmmse, opc_correlation_lmmse, opc_glrt_lmmse, sopc_known_lmmse,
         sopc_correlation_lmmse, sopc_anchor_lmmse]
  index_bits:
    y: index_ber
    curves: [opc_correlation_lmmse, opc_glrt_lmmse, sopc_correlation_lmmse, sopc_anchor_lmmse]
  orders:
    title: "Paper's set-up: LS and spline, index bits taken as known"
    panels: mapper.order
    curves: [plain_qam, opc_qam, sopc_qam]
