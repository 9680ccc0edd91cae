"""The methods. Each knows only its own step; the driver in `subgrad.solve` does the rest."""
