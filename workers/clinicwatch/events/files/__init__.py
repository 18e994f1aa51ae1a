"""The user's files, as people really save them.

A file takes this way to a batch of visits:

    sources                            folders and archives opened, text decoded
    formats                            delimited and typed give `Table`s; fhir and hl7v2, `Result`s
    layout, results                    columns given their roles; results joined into visits
    cells, notation, times             text read as identifiers, numbers and instants
    visits, sorter                     repeats dropped, and the rest put in time order

Every row carries its `source` and `line` until the end, so that `report` can name a bad one.
"""
