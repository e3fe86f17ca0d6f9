"""The field's basis, its quadrature, the penalties and their assembly."""
