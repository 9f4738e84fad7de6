"""Running a grid's cells on the devices.

`path_choice` picks a `path` for a method: `gram_path` or `general_path`. A `program` advances many
runs along it in one compiled call, `lanes` refills it between calls, and `threads` does so for all
programs of a grid at once. Nothing here reads or writes a file.
"""
