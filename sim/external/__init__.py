"""Makes the Verilog or the device of another author measurable by the report."""
