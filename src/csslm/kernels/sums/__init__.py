"""The sum Σⱼ βⱼ k(xᵢ, zⱼ), in a variant for each kind of rows and each precision. Private."""
