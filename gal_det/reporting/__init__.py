"""Pictures, fonts and pages, and what a task has to say in them."""
