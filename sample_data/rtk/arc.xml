<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>600</SourceToIsocenterDistance>
    <SourceToDetectorDistance>900</SourceToDetectorDistance>
    <ProjectionOffsetX>3</ProjectionOffsetX>
    <ProjectionOffsetY>-2</ProjectionOffsetY>
    <RadiusCylindricalDetector>900</RadiusCylindricalDetector>
  <Projection>
    <GantryAngle>10</GantryAngle>
    <Matrix>
        -886.847922243988                   0    153.328936641201                1800
        0.347296355333861                -900    1.96961550602442               -1200
         0.17364817766693                   0   0.984807753012208                -600
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>130</GantryAngle>
    <Matrix>
         576.210715388528                   0     691.36836163614                1800
         1.53208888623796                -900   -1.28557521937308               -1200
        0.766044443118978                   0  -0.642787609686539                -600
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <Matrix>
         235.834918071136                   0   -868.556786524854                1800
        -1.93185165257814                -900  -0.517638090205041               -1200
       -0.965925826289068                   0  -0.258819045102521                -600
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
