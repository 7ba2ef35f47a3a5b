"""The one interface that formats fill, and all that is done to any of them before the equation sees a sample."""
