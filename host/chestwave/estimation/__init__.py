"""Estimation of the respiratory waveform from acceleration. No module here does I/O.

`methods` lists the estimators, and each returns a `waveform.Waveform`:

- The default, `blind`: `decimation`, `segmentation` by posture, a `spatial_filter` (generalized
  eigendecomposition and MVDR weights), Viterbi `frequency_tracking`, `shaping` and `polarity`.
  `causal` applies its spatial filter to a live stream.
- The published blind methods: `siqueira_2019`, `jin_2009` and `lee_2020`, on top of `axis_fusion`.
- The supervised methods: `mmse` and `model`.

`reference` converts a mask or belt to a waveform, and `score` compares an estimate with it.
"""
