"""Vendor-independent video timing, clock domain crossings and link coding."""
