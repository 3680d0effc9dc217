"""nipype interfaces and workflows, generated from the tasks and workflows of this package."""
