"""Tables, as text or in Excel, however people save them."""
