"""One module a parser.

`seeds()` gives good inputs. `read(data)` parses one, and uses the result as a pipeline would.
`SHORT_RUN` is how many inputs the test suite tries: about a second's worth.
"""
