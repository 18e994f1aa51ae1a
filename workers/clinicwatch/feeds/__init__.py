"""The user's files, as people really save them.

A file takes this way to a batch of visits:

1. `sources` opens folders and archives, and decodes text.
2. `formats` hands each file to `delimited`, `typed` or `objects`, which make tables whose columns
   have the roles that `layout` finds, or to `fhir` or `hl7v2`, which make `results`.
3. `cells` reads their text as identifiers, numbers and `times`; `notation` settles any doubt.
4. `visits` drops repeats and replaced versions, and puts the rest in time order.

Every row carries its `source` and `line` until the end, so that `report` can name a bad one.
"""
