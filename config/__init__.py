"""The configuration: its schema, how its TOML file is read and reviewed, and the files that it names."""
