"""Arms, instances, their packed arrays, and what a policy may see.

Pickles of release 0.3.0 must keep opening. They call `Arm` (also with `_named`), `Instance`,
`Action`, `Amounts`, `Arms`, `ArmColumns`, `AsGiven`, `_renamed_copies` and `_without_warning`. So
these stay in their modules, and a new argument of theirs comes last and has a default.
"""
