"""Traces a step of tensor code into C, where each SIMD lane carries one trajectory."""
