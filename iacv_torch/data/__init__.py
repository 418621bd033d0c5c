"""Which samples a batch holds, and how to load them again.

A shadow must never train on its fold. So IACV has to know which *sample* (an item of the data set,
named by its index) is in each *row* (a position in a batch), and an index must name the same sample
for the whole run. A DataLoader promises neither. This package finds both out without changing the
real run's batches or their order.

    folds, assignment          which shadow leaves out which samples
    indexing, drawn            the indices of each batch; the samples that a loader ever draws
    samples                    loading chosen samples as the user's loader would
    batches                    the tensors in a batch of any structure
    layout, probing, subsets   where a batch keeps its rows; a batch without some of them
    census, changes, digests   whether each index holds one sample, and still the same one
    edits                      whether a batch was changed between the loader and the step
    fingerprint                recognizing a data set in another run

Loading samples runs the user's code and seeds the global generators, so it belongs in a sandbox.
"""
