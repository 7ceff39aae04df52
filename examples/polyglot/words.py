from logos_harness import Node

node = Node()


@node.tool(effect="read")
def count_words(text: str) -> int:
    """Count the words in a text."""
    return len(text.split())


node.run()
