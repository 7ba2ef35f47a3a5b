"""The noise prior C_a⁻¹ (section 3), and the preconditioner that goes with it."""
