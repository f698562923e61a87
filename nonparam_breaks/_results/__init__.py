"""What calls return or raise. Pickles name these modules and classes: none may move."""
