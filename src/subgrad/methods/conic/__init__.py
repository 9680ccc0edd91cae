"""What the structured engines share: the lowered form, its terms and cones, and the certifier."""
