"""For the reference: a field's closing comment is its docstring, and else it is left out."""

import griffe


class FieldComments(griffe.Extension):
    def on_class(self, *, cls, **_):
        """A dataclass's signature has its fields already."""
        for name, field in list(cls.members.items()):
            if field.is_alias or not field.is_attribute or field.docstring:
                continue
            if comment := field.source.partition("  # ")[2]:
                field.docstring = griffe.Docstring(comment, parent=field)
            elif "dataclass" in cls.labels and "property" not in field.labels:
                del cls.members[name]
