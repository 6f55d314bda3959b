"""The true risk: expectations over each state's AC response to the errors, with switching, saturation and collapse."""
