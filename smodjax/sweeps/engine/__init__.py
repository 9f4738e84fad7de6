"""Running a grid's cells on the devices.

`path_choice` picks a `path` for a method: `gram_path` or `general_path`. A `program` advances many
runs along it in one compiled call, and `lanes` refills all the programs of a grid between their
calls. Nothing here reads or writes a file.
"""
