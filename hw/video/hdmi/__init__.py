"""The vendor-independent HDMI link layer, between ten-bit words and video with packets."""
