"""Fisher information, curvature and excitation."""
