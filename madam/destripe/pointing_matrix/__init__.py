"""B = PᵀC⁻¹F, stored or made again."""
