"""The series of Giordano, Jordan and Broderick (2019): terms, evaluators and bounds."""
