"""A rotation turns a subject's readings into small independent blocks, and decides which subjects are alike.

    random effects   R G R' + errors for the effects, and 1 x 1 for the errors about them      the same R
      exchangeable     one effect, the subject's level                                         the same size
      slopes           two, for the subject's line                                             the same spread of times
      instruments      one for each instrument, which also has its own errors                  the same counts
    dense            one p x p block                                                           the same gaps
    own times        one block as large as the subject                                         the same times

The like subjects of a group form a term. What they have in common is the term's pattern, a few numbers.
"""
