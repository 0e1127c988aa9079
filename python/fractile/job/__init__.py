"""A planner's job: its options, from flags or a TOML file, and the work of each command. Nothing here prints."""
