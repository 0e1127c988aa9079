"""The factors on demand that go by the date: the season's, and those of holidays and events.

They are learnt between the steps of the slopes' fit, each from the demand that the rest leaves unexplained.
`parameters.py` has what is learnt, and `learning.py` the order of the work.
"""
