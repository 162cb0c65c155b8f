"""The study: analyses of tables that sites keep to themselves. It is one app on the plugin."""
