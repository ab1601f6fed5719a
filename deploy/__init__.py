"""The unit, the alerts, the dashboard and the examples, which `pdpdoa init --deploy` writes out."""
