"""The paper's search: structures grown atom by atom."""
