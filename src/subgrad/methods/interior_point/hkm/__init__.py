"""The quick path for linear matrix inequalities, in the direction of Helmberg, Kojima, Monteiro."""
