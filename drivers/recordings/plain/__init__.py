"""Readers for files that hold samples and little or no metadata: raw, GNU Radio, NumPy, MATLAB and WAV."""
