"""The four subgradient methods of Dinh and Mai (arXiv:2101.01045), on one shared loop."""
