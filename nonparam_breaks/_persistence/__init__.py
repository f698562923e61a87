"""How objects are pickled: one explicit schema, and the migrations from earlier formats."""
