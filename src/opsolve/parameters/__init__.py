"""Problems that are stated once, with values that come later."""
