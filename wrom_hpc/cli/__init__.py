"""The `wrom` command: parse, call the API, print."""
