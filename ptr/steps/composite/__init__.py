"""The Byrd-Omojokun step: a normal part towards feasibility, and a tangential part."""
