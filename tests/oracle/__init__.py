"""A dense oracle for every combination of features, and a generator of such models.

Given its smoothing and its variance parameters, a least squares fit is a few lines of
algebra on n x n matrices, and any other loss is that algebra at its working weights.
This package writes those lines once, from docs/method.rst, and shares no numerical
code with ``ssbf_stats``.

``terms``, ``smoothers``, ``losses``, ``groups``, ``serial``, ``weights``, ``covariances``
    One kind of feature each: its `OPTIONS`, and their dense algebra.
``option``, ``responses``, ``marginal``, ``selection``
    The options' base class, and the algebra of estimated families, of integrated random
    effects and of ``select=True``.
``generator``
    Composes one option of each kind into a `Case`, so that every pair occurs.
``awkward``
    Data that a case's own sample is too kind to hold, for the tests of the laws.
``record``
    Reads what the oracle takes as given from the saved format.
``dense``, ``shapes``, ``inference``, ``criteria``
    The fit, its projection on a shape, its errors, and the likelihoods that chose it.
``checks``
    Compares the package's public results with the oracle's.

To cover a new feature, add an entry to the `OPTIONS` of its kind, and subclass the
entry's class if the algebra is new. The generator pairs it with all other options
of its `KINDS`. An estimated family meets the `SETTINGS` of ``test_responses.py`` instead.
"""
