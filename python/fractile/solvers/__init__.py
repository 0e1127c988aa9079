"""Arrays in, a solution with its proven gap out. Nothing here knows of frames, prices or scikit-learn."""
