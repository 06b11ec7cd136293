"""The experiments of Dochain & Bastin (1984), and a benchmark of control laws on their digester."""
