"""How the core is compiled and run. Nothing here changes a value beyond rounding."""
