"""What sources send, as people really save it: from bytes to results to visits.

1. `sources` opens folders and archives, and decodes text.
2. `formats` hands each file to `delimited`, `typed` or `objects`, which make tables whose columns
   have the roles that `layout` finds. `cells` reads their text as identifiers, numbers and `times`;
   `notation` settles any doubt. A row of a wide table is a visit.
3. `hl7v2`, `fhir` and `long` make `results` through an `interpreter`, with `patients` to say whose
   they are, and `joining` makes visits of those. The gateway runs this part on each message.
4. `visits` drops repeats and replaced versions, and puts the rest in time order.

A `feed` says what one source calls things. Every result keeps its `source` and `line` to the end,
and is either used or counted by `report` with a cause.
"""
