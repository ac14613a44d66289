"""A simulated machine on the network: its dynamometer as a LabAmp, its control over MTConnect and OPC UA."""
