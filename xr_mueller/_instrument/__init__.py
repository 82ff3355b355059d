"""Polarimeters: from camera frames to Mueller matrices, and the calibration of the instrument.

A frame records the intensity I = a · M · g, where g is the Stokes vector of the generator and a that of the analyzer.
All frames of one measurement form a linear system A m = I in the elements m of the matrix. A is the *design matrix*.

An instrument may have its own states for each wavelength or pixel. Each of these is a *point* of the instrument.

==========================  =====================================================================
`polarimeter`               The public class
`states`                    g and a in each frame, given directly or by rotating retarders
`matching`                  Which frame belongs to which state; the dark signal and the saturation
`lstsq_plans`               Three ways to solve A m = I
`inversion`                 The solver's weights at each point, and the scale of the noise
`reduction`                 Runs the solver on numpy, xarray and dask arrays; simulates frames
`calibration`               The optimizer and the acceptance test that both calibrations use
`air_calibration`           Calibrates rotating retarders on air
`eigenvalue_calibration`    Calibrates any instrument on reference samples
`calibration_file`          Saves and opens an instrument
==========================  =====================================================================
"""
