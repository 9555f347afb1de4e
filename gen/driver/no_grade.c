// The driver cannot compute this box's tables, so the box takes only load files.

lutloom_box_status lutloom_box_set_cdl(lutloom_box_driver *driver, const lutloom_box_cdl *cdl) {
  (void)driver, (void)cdl;
  return LUTLOOM_BOX_ERROR_UNSUPPORTED;
}

lutloom_box_status lutloom_box_set_cube(lutloom_box_driver *driver, const float *values,
                                        uint32_t point_count,
                                        lutloom_box_interpolation interpolation) {
  (void)driver, (void)values, (void)point_count, (void)interpolation;
  return LUTLOOM_BOX_ERROR_UNSUPPORTED;
}

lutloom_box_status lutloom_box_set_cube_u16(lutloom_box_driver *driver, const uint16_t *values,
                                            uint32_t point_count, uint32_t full_scale,
                                            lutloom_box_interpolation interpolation) {
  (void)driver, (void)values, (void)point_count, (void)full_scale, (void)interpolation;
  return LUTLOOM_BOX_ERROR_UNSUPPORTED;
}
