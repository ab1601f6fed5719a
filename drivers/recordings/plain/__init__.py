"""Files that hold samples and little else: raw, NumPy, MATLAB and WAV."""
