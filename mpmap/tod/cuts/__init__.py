"""Data cuts: finding fill values, glitches, bursts, jumps and bad detectors in the TOD.

`pipeline.cleaning.clean` runs these steps in order:

1. `duplicates` finds the samples that two observations both hold.
2. `inspection` reads every stream once. It looks for fill values (`fill`) and angles in degrees
   (`degrees`), and for candidate events (`events`) in the second differences of the signal
   (`series`). `jumps` measures the change of level across each candidate, and `pointing_veto`
   drops those that the stream's own pointing explains.
3. `detectors` cuts whole streams by their noise and by their `relative_gains`.
4. `source_veto` drops the candidates that other `passes` over the same place on the sky show too.

A jump is a lasting change in a stream's level. Messages and output files call it a "step".
"""
